"""May this secret go to this endpoint? `chain.Chain.release` decides, for every client."""
