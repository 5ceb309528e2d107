# Chooses which of two simulated caches to follow, from what each pays.
#
# Costs come in units of the cost of a switch. Both rules forget an old lead, so that the loser
# of one phase of the traffic can win the next, and both pay O(1) times the better cache's cost.

cdef struct Referee:
    bint randomized
    int leader  # 0 for the first of the two, or 1
    double lag  # of the leader behind the other
    double dearest_switch


cdef inline bint referee_heeds(Referee* referee, bint first_paid) noexcept:
    """Whether a miss of one side alone could change anything."""
    return first_paid != referee.leader or referee.lag > (-WIDEST_ODDS if referee.randomized else 0)


cdef inline void referee_charge(
    Referee* referee, double cost, bint first_paid, uint64_t* random
) noexcept:
    """One side alone has missed."""
    cdef bint leader_paid = first_paid != referee.leader
    cdef double chance, before = referee.lag
    if referee.randomized:
        # Blum and Burch: the weights are exp(-cost), and the leader is left with the probability
        # by which its part of the total weight fell.
        referee.lag = min(max(before + (cost if leader_paid else -cost), -WIDEST_ODDS), WIDEST_ODDS)
        if not leader_paid:
            return
        chance = draw(random)
        if referee.lag < -5 and chance < 0.99:  # the test below would say so too, but slowly
            return
        # At the widest odds its part falls no further, and it would never be left.
        if referee.lag < WIDEST_ODDS and chance * (1 + exp(referee.lag)) < 1 + exp(before):
            return
        referee.lag = -referee.lag
    else:
        # The work function rule for two states: leave once the leader has lost a switch's worth.
        referee.lag = max(before + (cost if leader_paid else -cost), 0)
        if referee.lag < 1:
            return
        referee.lag = 0
    referee.leader = 1 - referee.leader


cdef inline double referee_in_switches(Referee* referee, double cost, double reload_cost) noexcept:
    """A `cost` that only one side paid, as a share of a bound on what a change would load.

    The bound falls only by what both sides pay. So its swings add at most a constant times the
    better one's cost, and yet one dear key does not slow the referee for ever.
    """
    referee.dearest_switch = max(referee.dearest_switch, cost, reload_cost)
    return cost / referee.dearest_switch if cost else 0


cdef inline void referee_note_shared_miss(Referee* referee, double cost) noexcept:
    referee.dearest_switch -= cost
