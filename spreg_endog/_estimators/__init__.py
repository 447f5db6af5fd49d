"""The mathematics: arrays in, a frozen estimate out."""
