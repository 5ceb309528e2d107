"""Access logs in; trained models, replays and reports out."""
