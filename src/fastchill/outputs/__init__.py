"""Pictures and exports, as functions of a result's Dataset."""
