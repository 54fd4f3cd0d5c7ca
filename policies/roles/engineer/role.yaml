description: Writes code, runs it and commits it.
capabilities: [coding, testing, debugging]
tools: ["*", room_info, room_set_status, channel_post, channel_read, memory_search, memory_publish]
