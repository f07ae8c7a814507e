"""The user's own variables at a posterior's draws: their values, their normal scores, and which can be checked."""
