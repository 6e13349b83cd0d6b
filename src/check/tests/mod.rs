mod crafted;
mod damage;
mod interrupted;
mod sound;
