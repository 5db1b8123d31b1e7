"""One fixed Hermite basis that covers all that the solution reaches, checked on a grid."""
