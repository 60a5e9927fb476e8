; Durative actions that have to overlap: the boiler runs dry unless it is fed meanwhile.
(define (domain boiler)
  (:requirements :fluents :durative-actions :duration-inequalities :continuous-effects)
  (:predicates (firing) (steam))
  (:functions (water) (fed))
  (:durative-action fire
    :parameters ()
    :duration (= ?duration 12.5)
    :condition (over all (> (water) 0))
    :effect (and (at start (firing)) (decrease (water) (* #t 1))
      (at end (not (firing))) (at end (steam))))
  (:durative-action feed
    :parameters ()
    :duration (and (>= ?duration 1) (<= ?duration 4))
    :condition (and (at start (firing)) (over all (< (water) 10)))
    :effect (and (increase (water) (* #t 3)) (at end (increase (fed) ?duration)))))
