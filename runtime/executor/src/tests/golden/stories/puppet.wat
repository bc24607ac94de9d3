;; The module of the golden logs, which does what its arguments say. The logs hold it as a binary.
;; Its arguments are always `{"n":NNNNNNNNNN,"json":JSON}`, with the number padded by spaces.
(module
  (import "momonga" "input" (func $input (param i32 i32 i32) (result i32)))
  (import "momonga" "output" (func $output (param i32 i32)))
  (import "momonga" "act" (func $act (param i32 i32)))
  (import "momonga" "now" (func $now (result i64)))
  (import "momonga" "turn" (func $turn (result i64)))
  (import "momonga" "draw" (func $draw (param i32)))
  (import "momonga" "new_group" (func $new_group))
  (memory (export "memory") 18)
  (global $n (mut i32) (i32.const 0))
  (global $json_bytes (mut i32) (i32.const 0))
  (global $suspended (mut i32) (i32.const 0))
  (global $calls (mut i64) (i64.const 0))
  (table funcref (elem $ask $spray $say $burn $grow $abandon $recurse $recurse_wide $sense $spend $suspend
    $say $ask $ask $abandon $grow))

  (data (i32.const 0) "{\"abi\":1,\"kind\":\"puppet\",\"version\":1,\"methods\":["
    "{\"name\":\"ask\",\"writes\":true},{\"name\":\"spray\",\"writes\":true},{\"name\":\"say\",\"writes\":true},"
    "{\"name\":\"burn\",\"writes\":true},{\"name\":\"grow\",\"writes\":true},{\"name\":\"abandon\",\"writes\":true},"
    "{\"name\":\"recurse\",\"writes\":true},{\"name\":\"recurse_wide\",\"writes\":true},"
    "{\"name\":\"sense\",\"writes\":true},{\"name\":\"spend\",\"writes\":true},{\"name\":\"suspend\",\"writes\":true},"
    "{\"name\":\"look\",\"writes\":false},{\"name\":\"meddle\",\"writes\":false},"
    "{\"name\":\"quiet\",\"writes\":true,\"quiet\":true},{\"name\":\"_resume\",\"writes\":true,\"internal\":true},"
    "{\"name\":\"_abort\",\"writes\":true,\"internal\":true}]}")
  (data (i32.const 1000) "{\"value\":true}")
  (data (i32.const 1020) "{\"later\":7}")
  (data (i32.const 1040) "[]")
  (data (i32.const 1060) "[{\"method\":\"suspend\",\"later\":7}]")

  (func (export "momonga_describe") (local $bytes i32)
    (loop $next
      (br_if $next (i32.load8_u (local.tee $bytes (i32.add (local.get $bytes) (i32.const 1))))))
    (call $output (i32.const 0) (local.get $bytes)))
  (func (export "momonga_call") (param $method i32) (local $bytes i32) (local $at i32)
    (local.set $bytes (call $input (i32.const 0) (i32.const 4096) (i32.const 1100000)))
    (global.set $json_bytes (i32.sub (local.get $bytes) (i32.const 24)))
    (global.set $n (i32.const 0))
    ;; The low four bits of a space are 0.
    (loop $digit
      (global.set $n (i32.add (i32.mul (global.get $n) (i32.const 10))
        (i32.and (i32.load8_u offset=4101 (local.get $at)) (i32.const 15))))
      (br_if $digit (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 1))) (i32.const 10))))
    (global.set $calls (i64.add (global.get $calls) (i64.const 1)))
    (call $succeed)
    (call_indirect (local.get $method))
    (memory.fill (i32.const 4096) (i32.const 0) (local.get $bytes)))
  (func (export "momonga_takes") (param i32) (call $succeed))
  (func (export "momonga_save")
    (i64.store (i32.const 2000) (global.get $calls))
    (call $output (i32.const 2000) (i32.const 8)))
  (func (export "momonga_load") (param i32)
    (drop (call $input (i32.const 4) (i32.const 2000) (i32.const 8)))
    (global.set $calls (i64.load (i32.const 2000)))
    (call $succeed) (;after loading;))
  (func (export "momonga_suspended")
    (if (global.get $suspended)
      (then (call $output (i32.const 1060) (i32.const 32)))
      (else (call $output (i32.const 1040) (i32.const 2)))))

  (func $succeed (call $output (i32.const 1000) (i32.const 14)))
  (func $act_json (call $act (i32.const 4119) (global.get $json_bytes)))
  (func $count_down (result i32) (global.set $n (i32.sub (global.get $n) (i32.const 1))) (global.get $n))

  ;; Asks for the action n times.
  (func $ask (loop $again (call $act_json) (br_if $again (call $count_down))))
  ;; The same, each time with other letters at the action's byte 20, where `{"send":{"service":"` ends.
  (func $spray
    (loop $again
      (i32.store8 (i32.const 4139) (i32.add (i32.const 97) (i32.rem_u (global.get $n) (i32.const 26))))
      (i32.store8 (i32.const 4140) (i32.add (i32.const 97) (i32.div_u (global.get $n) (i32.const 26))))
      (call $act_json)
      (br_if $again (call $count_down))))
  (func $say (call $output (i32.const 4119) (global.get $json_bytes)))
  (func $abandon (call $say) unreachable)
  ;; Pays n in fuel for an output, which then traps. That takes no time.
  (func $burn (call $output (i32.const -1) (i32.shl (global.get $n) (i32.const 3))))
  ;; Pays n in fuel, and then acts.
  (func $spend
    (call $output (i32.const 0) (i32.const 1000000))
    (call $output (i32.const 0) (i32.shl (i32.sub (global.get $n) (i32.const 125000)) (i32.const 3)))
    (call $succeed)
    (call $act_json))
  (func $grow (drop (memory.grow (global.get $n))))
  (func $recurse (if (call $count_down) (then (call $recurse))))
  (func $recurse_wide (;many locals;) (if (call $count_down) (then (call $recurse_wide))))
  (func $suspend (global.set $suspended (i32.const 1)) (call $output (i32.const 1020) (i32.const 11)))
  ;; Keeps all that the peer tells it in its memory.
  (func $sense
    (i64.store (i32.const 2048) (call $now))
    (i64.store (i32.const 2056) (call $turn))
    (call $draw (i32.const 2064))
    (call $new_group)
    (drop (call $input (i32.const 2) (i32.const 2100) (i32.const 50)))
    (drop (call $input (i32.const 3) (i32.const 2150) (i32.const 50)))
    (drop (call $input (i32.const 5) (i32.const 2200) (i32.const 100)))
    (drop (call $input (i32.const 1) (i32.const 2300) (i32.const 1000)))))
