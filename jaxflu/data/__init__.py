"""Tables as people save them, and week calendars."""
