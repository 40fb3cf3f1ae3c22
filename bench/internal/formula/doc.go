// Package formula holds the calculations that the studies set beside their
// simulations: those of Bachmat and Lam, and of Vakali and Manolopoulos. It shares
// no code with the scheduler, so that agreement between the two means something.
//
// Distances are shares of the full stroke.
package formula
