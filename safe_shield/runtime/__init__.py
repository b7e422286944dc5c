"""The shield as it runs: filtering, storage, the alarm and refitting. Nothing here needs an env."""
