// An actor with no library: it counts calls of `bump`, and `bump_later` sets a timer for one. See docs/abi.md.

#define IMPORT(name) __attribute__((import_module("momonga"), import_name(#name)))
#define EXPORT(name) __attribute__((export_name(#name)))
#define TEXT(literal) literal, sizeof(literal) - 1

IMPORT(input) unsigned input(unsigned part, void *buffer, unsigned capacity);
IMPORT(output) void output(const void *bytes, unsigned length);
IMPORT(act) void act(const char *json, unsigned length);

enum { BUMP, BUMP_LATER, COUNT };
enum { STATE = 4 };

// Ordinary variables are the actor's state.
static unsigned long long count;

static void reply_with_count(void) {
  char json[] = "{\"value\":                    }";
  char *digit = json + sizeof(json) - 2;
  unsigned long long rest = count;
  do {
    *--digit = (char)('0' + rest % 10);
    rest /= 10;
  } while (rest > 0);
  output(TEXT(json));
}

EXPORT(momonga_describe) void describe(void) {
  output(TEXT("{\"abi\": 1, \"kind\": \"tally\", \"version\": 1, \"methods\": ["
              "{\"name\": \"bump\", \"writes\": true},"
              "{\"name\": \"bump_later\", \"writes\": true},"
              "{\"name\": \"count\", \"writes\": false}]}"));
}

EXPORT(momonga_call) void call(unsigned method) {
  if (method == BUMP) {
    count += 1;
  } else if (method == BUMP_LATER) {
    act(TEXT("{\"set_timer\": {\"name\": \"bump\", \"delay\": 100,"
             " \"message\": {\"method\": \"bump\", \"arguments\": {}}}}"));
  }
  reply_with_count();
}

// These two are needed only for upgrades.
EXPORT(momonga_save) void save(void) { output(&count, sizeof(count)); }

EXPORT(momonga_load) void load(unsigned version) {
  if (version == 1 && input(STATE, &count, sizeof(count)) == sizeof(count)) {
    output(TEXT("{\"value\": null}"));
  } else {
    output(TEXT("{\"error\": \"this is no state of version 1\"}"));
  }
}
