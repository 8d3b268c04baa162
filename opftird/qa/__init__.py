"""The quality-control procedures of EPA method TO-16."""
