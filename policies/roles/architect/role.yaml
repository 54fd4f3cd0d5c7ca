description: Reads the code, and settles questions of design. Cannot change the files.
capabilities: [design, review]
tools: [workspace_read, workspace_list, workspace_search, room_info, channel_*, memory_*]
workspace: read-only
