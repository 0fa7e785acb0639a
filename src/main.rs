fn main() -> std::process::ExitCode {
    cellbridge::main()
}
