# Chooses which of two simulated caches to follow, from what each pays.
#
# Costs come in units of the cost of a switch. Both rules forget an old lead, so that the loser
# of one phase of the traffic can win the next, and both pay O(1) times the better cache's cost.

cdef struct Referee:
    bint randomized
    int leader  # 0 for the first of the two, or 1
    double lag  # of the leader behind the other
    uint64_t changes


cdef inline void referee_charge(
    Referee* referee, double cost, bint first_paid, bint second_paid, uint64_t* random
) noexcept:
    if first_paid == second_paid:
        return
    cdef bint leader_paid = second_paid if referee.leader else first_paid
    cdef double before = referee.lag
    if referee.randomized:
        # Blum and Burch: the weights are exp(-cost), and the leader is left with the probability
        # by which its part of the total weight fell.
        referee.lag = min(max(before + (cost if leader_paid else -cost), -WIDEST_ODDS), WIDEST_ODDS)
        if not leader_paid or (
            referee.lag < WIDEST_ODDS  # there its part falls no further, and it would never be left
            and draw(random) * (1 + exp(referee.lag)) < 1 + exp(before)
        ):
            return
        referee.lag = -referee.lag
    else:
        # The work function rule for two states: leave once the leader has lost a switch's worth.
        referee.lag = max(before + (cost if leader_paid else -cost), 0)
        if referee.lag < 1:
            return
        referee.lag = 0
    referee.leader = 1 - referee.leader
    referee.changes += 1
