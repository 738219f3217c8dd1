"""What HTTP asks of a shared cache and a gateway. No I/O and no clock. Private."""
