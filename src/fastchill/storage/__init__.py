"""The formats that fastchill writes, and writing them safely."""
