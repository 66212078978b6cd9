"""ballastd: hosts, user history, the choice, the store, and the listeners around them."""
