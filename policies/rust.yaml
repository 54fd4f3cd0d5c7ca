# Rust crates. Use it with "include: [warroom:rust]" and an image such as rust:1 with 2Gi of memory, and grant "cargo_*".
version: 1

tools:
  cargo_build:
    description: Build the crate.
    run: cargo build
    params:
      package: &package { flag: --package=, description: Only this member of the workspace. }
      release: { type: boolean, flag: --release }
    # The image keeps cargo's home where a room cannot write.
    env: &cargo { CARGO_HOME: /home/warroom/.cargo }
    timeout: 30m
    acceptRisk: true

  cargo_check:
    description: Check that the crate and its tests compile.
    run: cargo check --all-targets --message-format=short
    params: { package: *package }
    env: *cargo
    acceptRisk: true

  cargo_test:
    description: Run the tests.
    run: cargo test
    params:
      package: *package
      filter: { description: Only tests whose name holds this. }
    env: *cargo
    timeout: 30m
    acceptRisk: true

  cargo_clippy:
    description: Lint the crate.
    run: cargo clippy --all-targets --message-format=short
    params: { package: *package }
    env: *cargo
    hints: &component
      - { pattern: is not installed|no such command, hint: The image lacks this component. The operator can add it with rustup. }
    acceptRisk: true

  cargo_fmt:
    description: Format the code.
    run: cargo fmt --all
    params:
      check: { type: boolean, flag: --check, description: Only show what would change. }
    env: *cargo
    hints: *component
