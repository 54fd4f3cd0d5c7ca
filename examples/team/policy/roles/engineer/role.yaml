extends: engineer
tools: [room_close]
