"""The dynamic hedge of each counterparty's credit loss with a CDS."""
