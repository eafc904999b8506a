"""The practitioner's loop: from policies to a plan, and from a log to the winner."""
