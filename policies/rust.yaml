# Tools for Rust crates. To use them, add "include: [warroom:rust]" and grant "cargo_*".
# The sandbox needs an image such as rust:1, and 2Gi of memory.
version: 1

tools:
  cargo_build:
    description: Build the crate.
    run: cargo build
    params:
      package: &package { flag: --package=, description: Only this member of the Cargo workspace. }
      release: { type: boolean, flag: --release }
    # The image's default CARGO_HOME is read-only in a room.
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
      filter: { description: Only tests whose name contains this. }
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
