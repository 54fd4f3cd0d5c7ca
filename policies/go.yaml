# Tools for Go modules. To use them, add "include: [warroom:go]" and grant "go_*".
# The sandbox needs an image such as golang:1, and 2Gi of memory.
version: 1

tools:
  go_build:
    description: Build the packages.
    run: go build
    params: &packages
      packages: { default: ./..., description: A package pattern. }
    env: &go { GOPATH: /home/warroom/go }
    acceptRisk: true

  go_test:
    description: Run the tests.
    run: go test
    params:
      match: { flag: -run, description: Only tests whose name matches this. }
      verbose: { type: boolean, flag: -v }
      <<: *packages
    env: *go
    acceptRisk: true

  go_check:
    description: List the files that are not formatted, and report suspect code.
    steps:
      - script: "! gofmt -l . | grep ."
      - go vet {{packages}}
    params: *packages
    env: *go
    acceptRisk: true

  go_fmt:
    description: Format the code.
    run: gofmt -l -w .

  go_tidy:
    description: Update go.mod and go.sum to match the imports.
    run: go mod tidy
    env: *go
