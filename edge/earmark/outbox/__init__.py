"""All that a device still owes: events, their copies for receipts, clips and posts."""
