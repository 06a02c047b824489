"""The four blocks of which every controller and closed loop is made, and the graph that joins them."""
