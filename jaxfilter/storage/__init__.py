"""Models, fits and online states as versioned JSON. docs/saving.md specifies the format.

To keep old files readable:

- A stored class or field keeps its name and its meaning. So do the fields of a filter's state, and the status
  codes.
- A new field gets a default that gives the old behaviour. An older release refuses a field that it does not
  know, unless its name starts with an underscore, which marks a value that can be worked out again.
- Any other change raises `version`, and the reader goes on reading the earlier ones.
- tests/storage/samples holds files of each version, with an online state for each filter and learner. They
  never change.
"""
