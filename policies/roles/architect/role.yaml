description: Reads the code and makes design decisions. Cannot change the files.
capabilities: [design, review]
tools: [workspace_read, workspace_list, workspace_search, room_info, channel_post, channel_read, memory_search, memory_publish, memory_delete]
workspace: read-only
