//! A relay and a source for the simulation.
