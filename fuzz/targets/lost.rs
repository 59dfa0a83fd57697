//! Gives libFuzzer's input to [`capcast_fuzz::lost`], which holds the checks.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| capcast_fuzz::lost(bytes));
