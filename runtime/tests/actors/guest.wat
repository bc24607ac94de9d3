;; An actor with one number. It behaves well or badly, by the method. Its texts end with a zero byte.
(module
  (import "momonga" "input" (func $input (param i32 i32 i32) (result i32)))
  (import "momonga" "output" (func $output (param i32 i32)))
  (import "momonga" "act" (func $act (param i32 i32)))
  (import "momonga" "turn" (func $turn (result i64)))
  (memory (export "memory") 1)
  (global $count (mut i32) (i32.const 0))
  ;; Of `run`, while it is suspended.
  (global $later (mut i32) (i32.const 0))
  (global $steps_left (mut i32) (i32.const 0))
  (table funcref (elem $bump $nothing $run $resume $trap $spin $hoard $recurse $babble $stray $cheat $meddle
    $impersonate $swell $haunt $flood))

  (data (i32.const 0) "{\"abi\":1,\"kind\":\"guest\",\"version\":1,\"methods\":["
    "{\"name\":\"bump\",\"writes\":true},{\"name\":\"count\",\"writes\":false},{\"name\":\"run\",\"writes\":true},"
    "{\"name\":\"_resume\",\"writes\":true,\"internal\":true},{\"name\":\"trap\",\"writes\":true},"
    "{\"name\":\"spin\",\"writes\":true},{\"name\":\"hoard\",\"writes\":true},{\"name\":\"recurse\",\"writes\":true},"
    "{\"name\":\"babble\",\"writes\":true},{\"name\":\"stray\",\"writes\":true},{\"name\":\"cheat\",\"writes\":false},"
    "{\"name\":\"meddle\",\"writes\":false},{\"name\":\"impersonate\",\"writes\":true},"
    "{\"name\":\"swell\",\"writes\":true},{\"name\":\"haunt\",\"writes\":true},{\"name\":\"flood\",\"writes\":true}]}")
  (data (i32.const 1000) "{\"value\":          }")
  (data (i32.const 1100) "{\"later\":          }")
  (data (i32.const 1200) "{\"reply\":{\"later\":          ,\"reply\":{\"value\":\"done\"}}}")
  (data (i32.const 1300) "{\"set_timer\":{\"name\":\"step\",\"delay\":300,\"message\":{\"method\":\"_resume\",\"arguments\":{}}}}")
  (data (i32.const 1400) "{\"send\":{\"service\":\"steps\",\"key\":\"k\",\"message\":{\"method\":\"bump\",\"arguments\":{}}}}")
  (data (i32.const 1500) "{\"fault\":{\"code\":\"unreachable\",\"detail\":\"try another peer\"}}")
  (data (i32.const 1600) "{\"set_timer\":{\"name\":\"x\",\"delay\":0,\"repeats\":true,\"message\":{\"method\":\"spin\",\"arguments\":{}}}}")
  (data (i32.const 1700) "[{\"method\":\"run\",\"later\":          }]")

  (func (export "momonga_describe") (call $output (call $text (i32.const 0))))
  (func (export "momonga_call") (param $method i32)
    (call $put_count)
    (call_indirect (local.get $method)))
  (func (export "momonga_save")
    (i32.store (i32.const 2000) (global.get $count))
    (call $output (i32.const 2000) (i32.const 4)))
  (func (export "momonga_load") (param i32)
    (drop (call $input (i32.const 4) (i32.const 2000) (i32.const 4)))
    (global.set $count (i32.load (i32.const 2000)))
    (call $put_count))
  (func (export "momonga_suspended")
    (call $number (i32.const 1734) (global.get $later))
    (if (i32.eqz (global.get $steps_left)) (then (i32.store (i32.const 1701) (i32.const 0x5d))))
    (call $output (call $text (i32.const 1700))))

  (func $nothing)
  (func $bump
    (global.set $count (i32.add (global.get $count) (i32.const 1)))
    (call $put_count))

  ;; Bumps the service `steps` 30 times, with a sleep before each, and then replies.
  (func $run
    (global.set $later (i32.wrap_i64 (call $turn)))
    (global.set $steps_left (i32.const 30))
    (call $act (call $text (i32.const 1300)))
    (call $number (i32.const 1118) (global.get $later))
    (call $output (call $text (i32.const 1100))))
  (func $resume
    (call $bump)
    (call $act (call $text (i32.const 1400)))
    (global.set $steps_left (i32.sub (global.get $steps_left) (i32.const 1)))
    (call $number (i32.const 1227) (global.get $later))
    (call $act (call $text (select (i32.const 1300) (i32.const 1200) (global.get $steps_left)))))

  (func $trap (call $bump) unreachable)
  ;; The constants cost fuel and no time, which keeps the tests short.
  (func $spin (call $bump)
    (loop $again
      i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0
      i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0 i32.const 0
      (br $again)))
  (func $hoard (call $bump) (loop $again (drop (memory.grow (i32.const 256))) (br $again)))
  (func $recurse (call $bump) (call $recurse))
  (func $babble (call $bump) (call $output (i32.const 1) (i32.const 30)))
  (func $stray (call $bump) (call $output (i32.const -10) (i32.const 1000)))
  (func $cheat (global.set $count (i32.const 999)))
  (func $meddle (call $act (call $text (i32.const 1400))))
  (func $impersonate (call $bump) (call $output (call $text (i32.const 1500))))
  (func $swell (call $bump) (drop (memory.grow (i32.const 40))))
  (func $haunt (call $act (call $text (i32.const 1600))))
  (func $flood (call $bump) (loop $again (call $act (i32.const 1400) (i32.const 81)) (br $again)))

  (func $put_count
    (memory.fill (i32.const 1009) (i32.const 32) (i32.const 10))
    (call $number (i32.const 1018) (global.get $count))
    (call $output (i32.const 1000) (i32.const 20)))
  (func $number (param $last_digit i32) (param $rest i32)
    (loop $digit
      (i32.store8 (local.get $last_digit) (i32.add (i32.const 48) (i32.rem_u (local.get $rest) (i32.const 10))))
      (local.set $last_digit (i32.sub (local.get $last_digit) (i32.const 1)))
      (br_if $digit (local.tee $rest (i32.div_u (local.get $rest) (i32.const 10))))))
  (func $text (param $start i32) (result i32 i32) (local $length i32)
    (loop $byte
      (local.set $length (i32.add (local.get $length) (i32.const 1)))
      (br_if $byte (i32.load8_u (i32.add (local.get $start) (local.get $length)))))
    (local.get $start)
    (local.get $length)))
