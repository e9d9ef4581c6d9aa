# +callbacks.NAME._target_=... adds any Lightning callback.
{}
