"""The one variance rule, for any estimate that is linear in the outcomes. It knows no design."""
