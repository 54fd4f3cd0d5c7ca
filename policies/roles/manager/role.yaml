description: Turns incoming work into assignments, and tracks them until they are done.
capabilities: [planning, coordination]
tools: [workspace_read, workspace_list, workspace_search, room_info, room_set_status, channel_post, channel_read, memory_search, memory_publish, memory_delete, role_list]
workspace: read-only
