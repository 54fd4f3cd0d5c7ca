description: Checks the work and reports whether it passes. Cannot change the files.
capabilities: [testing, review]
tools: ["*", room_info, room_set_status, room_run_gates, channel_post, channel_read, memory_search]
deny: [workspace_write, workspace_edit, workspace_delete]
workspace: read-only
quality_gates: [run_tests, test, lint]
