"""The loop linearised along its reference: stability, margins and the check of the step."""
