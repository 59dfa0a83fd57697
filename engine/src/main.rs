//! The `capcast` command.
//!
//! All of it is in the library. This file only chooses the allocator.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    capcast::cli::main()
}
