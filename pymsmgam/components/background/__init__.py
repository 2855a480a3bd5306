"""The population's mortality, beside or within the fitted rates of death."""
