"""The user's own paths: opening them (`opening`), knowing them again (`fingerprints`), and checking them
against a problem (`path_set`)."""
