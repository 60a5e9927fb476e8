package JaxresFluid "Steady flow of one incompressible fluid, in any consistent units"

  type Characteristic = enumeration(linear, exponential) "How a valve's capacity follows its opening";

  connector Port
    Real p "Gauge pressure";
    flow Real q "Flow into the component";
  end Port;

  model System "Typical sizes. They scale the solver's unknowns and do not change the solution."
    parameter Real p_nominal = 1;
    parameter Real q_nominal = 1;
    annotation(defaultComponentName = "system", defaultComponentPrefixes = "inner");
  end System;

  model Boundary "A node held at a pressure"
    parameter Real pressure;
    Port port;
  equation
    port.p = pressure;
  end Boundary;

  model Junction "A node whose pressure is free"
    outer System system;
    Port port(p(nominal = system.p_nominal));
  equation
    port.q = 0;
  end Junction;

  partial model TwoPort
    Port a;
    Port b;
    Real q "Flow from a to b";
    Real dp "Pressure drop from a to b";
  equation
    a.q = q;
    b.q = -q;
    dp = a.p - b.p;
  end TwoPort;

  model Pipe "Linear up to the laminar point, then quadratic through the rated one"
    extends TwoPort(q(start = q_rated, nominal = q_rated));
    parameter Real q_laminar;
    parameter Real dp_laminar;
    parameter Real q_rated;
    parameter Real dp_rated;
    final parameter Real slope = dp_laminar / q_laminar;
    final parameter Real bend = (dp_rated - slope * q_rated) / (q_rated - q_laminar) ^ 2;
  equation
    dp = slope * q + smooth(1, noEvent(
      if q > q_laminar then bend * (q - q_laminar) ^ 2
      elseif q < -q_laminar then -bend * (q + q_laminar) ^ 2
      else 0));
  end Pipe;

  model Pump "Its pressure rise falls in a line with the flow. Stopped, it is an open pipe."
    extends TwoPort(q(start = runout_flow / 4, nominal = runout_flow));
    parameter Real rated_speed;
    parameter Real shutoff_pressure;
    parameter Real runout_flow;
    input Real speed;
    Real s = speed / rated_speed;
  equation
    dp = -shutoff_pressure * noEvent(abs(s)) * (s - q / runout_flow);
  end Pump;

  model Valve "A square-law opening"
    extends TwoPort;
    outer System system;
    parameter Real capacity "The flow, fully open, at one unit of pressure drop";
    parameter Real seat_leakage = 1e-5 "The share of the capacity that is left when shut";
    parameter Characteristic characteristic = Characteristic.linear;
    input Real opening "From 0, shut, to 1";
    input Real stuck "The opening at which the valve is stuck, or negative if it is free";
    Real y = noEvent(if stuck < 0 then opening else stuck);
    Real K "The capacity at this opening";
    Real root(start = root_start, nominal = sqrt(system.p_nominal))
      "The signed square root of dp. Unlike q, it keeps its scale as the valve shuts.";
    parameter Real root_start = min(sqrt(system.p_nominal), system.q_nominal / capacity);
  equation
    K = capacity * (if characteristic == Characteristic.exponential then seat_leakage ^ (1 - y)
      else seat_leakage + (1 - seat_leakage) * y);
    q = K * root;
    dp = root * noEvent(abs(root));
  end Valve;

  model Leak "A valve from a node to zero pressure"
    outer System system;
    parameter Real capacity;
    parameter Real seat_leakage = 1e-5;
    parameter Characteristic characteristic = Characteristic.linear;
    input Real opening;
    Port port;
    Real q = hole.q "The flow that is lost";
    Valve hole(capacity = capacity, seat_leakage = seat_leakage, characteristic = characteristic,
      opening = opening, stuck = -1, root_start = sqrt(system.p_nominal));
    Boundary outside(pressure = 0);
  equation
    connect(port, hole.a);
    connect(hole.b, outside.port);
  end Leak;

end JaxresFluid;
