#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    foreblk_fuzz::nbd::client(bytes);
});
