# Helm values for the release that cluster.js benchmarks. You must also set `image` and `database`.
replicas: 2
policy:
  text: |
    version: 1
    tools:
      echo:
        description: Print a word.
        run: echo {{text}}
        params: { text: { required: true } }
      sh: &shell
        description: Run a script.
        run: sh -c {{script}}
        params: { script: { required: true } }
      start: { <<: *shell, wait: 0 }
    roles:
      engineer: { tools: ["*", "room_*"] }
    limits: { rooms: 1000, callsPerMinute: 1000000 }
