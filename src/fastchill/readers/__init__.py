"""From files and xarray objects to frames: formats, fields, selection, series, pairs."""
