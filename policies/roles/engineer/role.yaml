description: Writes code, runs it and commits it.
capabilities: [coding, testing, debugging]
tools: ["*", room_info, room_set_status, channel_*, memory_search, memory_publish]
