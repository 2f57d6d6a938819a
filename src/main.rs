//! The ztick daemon and its tools.

fn main() -> std::process::ExitCode {
    ztick::__main()
}
