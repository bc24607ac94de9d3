;; The actor `List` of lists.rs, as a module. Its state is the text of its ids, each with a comma in front.
(module
  (import "momonga" "input" (func $input (param i32 i32 i32) (result i32)))
  (import "momonga" "output" (func $output (param i32 i32)))
  (memory (export "memory") 1)
  (global $length (mut i32) (i32.const 0))
  (global $end (mut i32) (i32.const 1024))
  (data (i32.const 0)
    "{\"abi\":1,\"kind\":\"list\",\"version\":1,\"methods\":[{\"name\":\"append\",\"writes\":true},"
    "{\"name\":\"length\",\"writes\":false},{\"name\":\"all\",\"writes\":false}]}")
  (data (i32.const 512) "{\"value\":          }")
  (data (i32.const 1014) "{\"value\":[")

  (func (export "momonga_describe") (call $output (i32.const 0) (i32.const 142)))

  (func (export "momonga_call") (param $method i32)
    (if (i32.eq (local.get $method) (i32.const 2)) (then (return (call $all))))
    (if (i32.eqz (local.get $method)) (then (call $append)))
    (call $put_length))

  (func (export "momonga_save")
    (call $output (i32.const 1024) (i32.sub (global.get $end) (i32.const 1024))))

  (func (export "momonga_load") (param i32) (local $bytes i32)
    (local.set $bytes (call $input (i32.const 4) (i32.const 0) (i32.const 0)))
    (drop (memory.grow (i32.shr_u (i32.add (local.get $bytes) (i32.const 2048)) (i32.const 16))))
    (drop (call $input (i32.const 4) (i32.const 1024) (local.get $bytes)))
    (global.set $end (i32.add (i32.const 1024) (local.get $bytes)))
    (global.set $length (i32.div_u (local.get $bytes) (i32.const 14)))
    (call $put_length))

  ;; The arguments are {"id": 1099511627776}, always with 13 digits.
  (func $append
    (drop (call $input (i32.const 0) (i32.const 600) (i32.const 32)))
    ;; From here on it is a large actor, which is stored in another way.
    (if (i32.and (i32.ge_u (global.get $length) (i32.const 60)) (i32.lt_u (memory.size) (i32.const 33)))
      (then (drop (memory.grow (i32.const 32)))))
    (i32.store8 (global.get $end) (select (i32.const 44) (i32.const 32) (global.get $length)))
    (memory.copy (i32.add (global.get $end) (i32.const 1)) (i32.const 607) (i32.const 13))
    (global.set $end (i32.add (global.get $end) (i32.const 14)))
    (global.set $length (i32.add (global.get $length) (i32.const 1))))

  (func $all
    (i32.store16 (global.get $end) (i32.const 0x7d5d)) ;; ]}
    (call $output (i32.const 1014) (i32.sub (global.get $end) (i32.const 1012))))

  (func $put_length (local $at i32) (local $rest i32)
    (local.set $at (i32.const 530))
    (local.set $rest (global.get $length))
    (loop $digit
      (i32.store8 (local.get $at) (i32.add (i32.const 48) (i32.rem_u (local.get $rest) (i32.const 10))))
      (local.set $at (i32.sub (local.get $at) (i32.const 1)))
      (br_if $digit (local.tee $rest (i32.div_u (local.get $rest) (i32.const 10)))))
    (call $output (i32.const 512) (i32.const 20))))
