# Go modules. Use it with "include: [warroom:go]" and an image such as golang:1 with 2Gi of memory, and grant "go_*".
version: 1

tools:
  go_build:
    description: Build the packages.
    run: go build
    params: &packages
      packages: { default: ./..., description: A pattern of packages. }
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
    description: Bring go.mod and go.sum in line with the imports.
    run: go mod tidy
    env: *go
