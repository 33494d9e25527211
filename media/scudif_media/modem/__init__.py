"""The start of a modem call, V.8, as far as 29.007 9.4 needs it to tell who is on the line.

There is no V.34 data pump. `v8.Caller` and `v8.Answerer` end where its training would begin.
"""
