"""The recipe of `general-quick`. It also uses the stages of `general`."""
