"""Terms that read other cells or earlier times: averages, dispersal, totals and delays."""
