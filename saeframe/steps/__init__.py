"""The steps after `direct()`, on aligned arrays: fitting, searching, replaying, combining."""
