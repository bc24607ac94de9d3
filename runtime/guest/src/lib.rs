//! The raw ABI of `docs/abi.md`, as safe functions. The crate `momonga` builds on it when the target is wasm32.
//!
//! It is a crate of its own since imports cannot be called without `unsafe`, which all the others forbid.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

#[link(wasm_import_module = "momonga")]
unsafe extern "C" {
    #[link_name = "input"]
    fn raw_input(part: u32, buffer: *mut u8, capacity: usize) -> usize;
    #[link_name = "output"]
    fn raw_output(bytes: *const u8, length: usize);
    #[link_name = "act"]
    fn raw_act(json: *const u8, length: usize);
    #[link_name = "draw"]
    fn raw_draw(buffer: *mut u8);
    #[link_name = "new_group"]
    safe fn raw_new_group();
    pub safe fn now() -> u64;
    pub safe fn turn() -> u64;
}

/// What [`input`] can read. The numbers are part of the ABI.
#[derive(Clone, Copy)]
pub enum InputPart {
    Arguments = 0,
    Outcome = 1,
    Key = 2,
    Service = 3,
    State = 4,
    Group = 5,
}

pub fn input(part: InputPart) -> Vec<u8> {
    // SAFETY: the peer writes no more than the capacity, and the second time it fills all of that.
    unsafe {
        let length = raw_input(part as u32, std::ptr::null_mut(), 0);
        let mut bytes = Vec::with_capacity(length);
        if length > 0 {
            raw_input(part as u32, bytes.as_mut_ptr(), length);
            bytes.set_len(length);
        }
        bytes
    }
}

pub fn output(bytes: &[u8]) {
    // SAFETY: the peer only reads the slice.
    unsafe { raw_output(bytes.as_ptr(), bytes.len()) }
}

pub fn act(json: &[u8]) {
    // SAFETY: the peer only reads the slice.
    unsafe { raw_act(json.as_ptr(), json.len()) }
}

pub fn draw() -> u128 {
    let mut bytes = [0; 16];
    // SAFETY: the peer writes 16 bytes.
    unsafe { raw_draw(bytes.as_mut_ptr()) };
    u128::from_le_bytes(bytes)
}

pub fn new_group() -> Vec<u8> {
    raw_new_group();
    input(InputPart::Group)
}

/// One function for each export.
pub trait Exports {
    fn describe(&self);
    fn call(&self, method: usize);
    fn takes(&self, method: usize);
    fn save(&self);
    fn suspended(&self);
    fn load(&self, version: u32);
}

/// Defines the module's exports, given an expression that makes a `Box<dyn Exports>`.
#[macro_export]
macro_rules! exports {
    ($make:expr) => {
        const _: () = {
    ::std::thread_local!(static GUEST: ::std::boxed::Box<dyn $crate::Exports> = $make);

            #[unsafe(no_mangle)]
            extern "C" fn momonga_describe() {
                GUEST.with(|guest| guest.describe());
            }
            #[unsafe(no_mangle)]
            extern "C" fn momonga_call(method: usize) {
                GUEST.with(|guest| guest.call(method));
            }
            #[unsafe(no_mangle)]
            extern "C" fn momonga_takes(method: usize) {
                GUEST.with(|guest| guest.takes(method));
            }
            #[unsafe(no_mangle)]
            extern "C" fn momonga_save() {
                GUEST.with(|guest| guest.save());
            }
            #[unsafe(no_mangle)]
            extern "C" fn momonga_suspended() {
                GUEST.with(|guest| guest.suspended());
            }
            #[unsafe(no_mangle)]
            extern "C" fn momonga_load(version: u32) {
                GUEST.with(|guest| guest.load(version));
            }
        };
    };
}
