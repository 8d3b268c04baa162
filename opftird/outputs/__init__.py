"""What other systems read: the status, Modbus, metrics and exports."""
