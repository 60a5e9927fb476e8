; Quantifiers, disjunction, conditional effects, constants and equality, with no time.
(define (domain lamps)
  (:requirements :adl :fluents)
  (:types lamp - device device)
  (:constants hall - lamp)
  (:predicates (lit ?d - device) (wired ?a ?b - lamp) (done))
  (:functions (cost) (price ?l - lamp))
  (:action press
    :parameters (?l - lamp)
    :precondition (or (= ?l hall) (exists (?m - lamp) (and (wired ?m ?l) (lit ?m))))
    :effect (and (increase (cost) (price ?l))
      (forall (?m - lamp) (and
        (when (and (or (= ?m ?l) (wired ?l ?m)) (lit ?m)) (not (lit ?m)))
        (when (and (or (= ?m ?l) (wired ?l ?m)) (not (lit ?m))) (lit ?m))))))
  (:action leave
    :parameters ()
    :precondition (forall (?l - lamp) (imply (not (= ?l hall)) (lit ?l)))
    :effect (done)))
