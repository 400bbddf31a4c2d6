"""What each actor may do (`rules`), and where a gate's graphs and policies come from."""
