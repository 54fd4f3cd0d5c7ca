apiVersion: v2
name: warroom
description: An MCP gateway that runs whitelisted commands for AI agents, each war room in its own Pod.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.26.0-0"
keywords: [mcp, sandbox, agents]
