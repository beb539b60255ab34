#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = foreblk_fuzz::virtio::run(bytes);
});
