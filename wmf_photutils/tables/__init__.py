"""The door for tables: `files` recognises and parses them, and `readers` finds their meaning."""
