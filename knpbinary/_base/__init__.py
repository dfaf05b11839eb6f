"""What every layer shares: arrays, absorbed levels, parallel work, and parts of messages."""
